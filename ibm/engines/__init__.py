"""One engine per life cycle.

protocol     what every engine is told, and what it reports
ensemble     runs replicates on threads, and turns reports into datasets or errors
populations  drawing founders and recording, for inherited traits
generations  the branching random walk
dispersal    the moves of its young between patches
birth_death  births, deaths and moves in continuous time
events       their channels, and bounds on their rates
plants       annual plants with a seed bank
plant_rates  the tables from which plants take their rates
"""
