"""Binary independent component analysis (Hyttinen, Barin-Pacela and Hyvärinen).

Equation, section and table numbers in this package refer to their paper, "Binary Independent
Component Analysis: A Non-stationarity-based Approach". Its latent response q has the opposite sign
to the one used here, where a cell is 1 when q is positive.
"""
