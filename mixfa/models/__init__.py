"""One nn.Module for each model: maths only, on encoded tensors."""
