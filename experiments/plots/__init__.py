"""Matplotlib figures.

results        `plot`: age distributions, fits and the sample paths of a log
decision_maps  the optimal policy's action in each state
style          colours, panels, legends and saving, shared with a study's report and the paper's figures
"""
