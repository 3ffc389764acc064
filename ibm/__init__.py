"""The individual-based model.

model     what a model is: frozen data, no Numba
numerics  compiled building blocks: random streams, samplers, formulas, competition fields
engines   one engine per life cycle, and the threads that run replicates
"""
