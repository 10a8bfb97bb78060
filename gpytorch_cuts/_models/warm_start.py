import numpy as np
def warm_start(model, parameters):
    return np.eye(sum(p.numel() for p in parameters))
