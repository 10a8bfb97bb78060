"""The adapter to GPyTorch: kernel modules, operators and the prediction strategy."""
