"""What a model is.

schema         the model as a user writes it, with formulas in named parameters
resolve        checks a model and binds its parameters, giving a community
binding        single fields as numbers, matrices and rates
populations    one species in one class
inheritance    its founders, its environmental noise and how it inherits
sex            the infinitesimal model and explicit loci, once bound
geography      the habitat, founders' places and dispersal
space          those, once bound
competition    the strengths between populations
kernels        how those fall off with the distance in traits
community      the bound model that engines and limits read
formula        safe expression trees
distributions  variation of a rate among individuals
schedule       size, rescaling and the times that are recorded
records        the layout of what is recorded
writing        a model as the text of a scenario file
fields         the layout of what is recorded by place
part           the base of the schema's parts
errors         what can go wrong
"""
