"""The engines: one for discrete steps, one for continuous time, and one for plants that are only counted.

protocol         what every engine is told, and what it reports
ensemble         trajectories and invasions of many replicates
live             one replicate, a record at a time
recording        the arrays that engines fill, and the dataset that they become
driving          threads, clusters and checkpoints
execution        the choice of those
populations      drawing founders and recording, for inherited traits
genomes          meiosis and mutation of explicit loci
genetic_records  what a run with sex records

stepping         individuals in discrete steps
phases           the compiled step
stock            what its parts share; they are the next seven
generations      the branching random walk
seeds            annual plants with traits of their own
niches           crowding through a trait kernel
mating           sex
dispersal        moves between patches
neighbourhood    crowding and moves in continuous space
suitors          fathers from nearby

birth_death      individuals in continuous time
roster           their bookkeeping
events           the channels of events, and bounds on their rates
happenings       what one event does
vicinity         continuous space

plants           annual plants that inherit nothing
plant_rates      the tables from which all plants take their rates
"""
