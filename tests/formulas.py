"""Random formulas of the whole grammar."""

from hypothesis import strategies as st


def _longer(inner):
    return st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "/", "<", "<=", ">", ">="]), inner),
        st.builds("({})**{}".format, inner, st.sampled_from([2, 3, 4, 7, 0.5, -1])),
        st.builds(
            "{}({})".format, st.sampled_from(["exp", "log", "sqrt", "abs", "sin", "cos", "tanh", "erf", "-"]), inner
        ),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
        st.builds("where({}, {}, {})".format, inner, inner, inner),
    )


formulas = st.recursive(st.sampled_from(["z", "z", "t", "0.5", "2.0", "3.25"]), _longer, max_leaves=8)
