"""The scenario in the solver's terms, and how its formulas are evaluated and differentiated."""
