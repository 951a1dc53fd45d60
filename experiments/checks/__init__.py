"""`aoi check`: cross-checks a solver against every independent method, on a fixed battery of models.

check        the command: runs the battery, writes the report, and saves and loads baselines
battery      the models, drawn from fixed seeds
comparisons  the comparisons that every model gets, and their tolerances
questions    the values that are asked of a solver's result, and the records that the other files share
queue        the comparisons for queues only, and a queue written as a hybrid system
network      the comparisons for networks only, and a network written as a slotted system
"""
