"""The tables and figures of the papers that jaxsur follows, rebuilt."""
