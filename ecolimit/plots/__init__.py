"""Figures. Each module but `style` draws one kind of result, and its `draw` is that result's `plot()`."""
