"""Values with gradients on a downward-closed grid. The *numbers* of a data set are rows of a value and D slopes."""
