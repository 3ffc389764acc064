"""Files as users save them, and as we write them.

text          reading bytes and text, and writing without loss
tables        the one reader of CSV, TSV and xlsx
numerals      numbers in a table's cells
scenario      scenario files, built in or the user's
field_data    plant rates and a competition matrix as a model
field_traits  a measured community as a model
rasters       values over the habitat
checkpoints   work in progress
points        the points of a sweep
vcf           sampled genotypes
against       the user's own trajectories, at the times of a run
"""
