"""What all linear factor models share: the layout of loadings, rotations and tests of fit."""
