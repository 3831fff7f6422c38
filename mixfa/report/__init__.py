"""Plots and the HTML page, drawn from labelled tables."""
