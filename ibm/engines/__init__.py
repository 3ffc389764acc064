"""One engine per life cycle.

protocol     what every engine is told, and what it reports
ensemble     runs replicates on threads, and turns reports into datasets or errors
generations  the branching random walk
plants       annual plants with a seed bank
plant_rates  the tables from which plants take their rates
"""
