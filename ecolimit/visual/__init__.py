"""Visual runs. Only this package imports Mesa and Solara.

agents    any scenario as a Mesa model, whose agents are a view of an engine's arrays
sliders   the controls that a scenario gets, as data
watch     one visitor's run, its limit and its messages
board     the figure
page      the SolaraViz page
server    that page on localhost
"""
