"""GLS over periods after the projection. See "GLS" in docs/formulas.md."""
