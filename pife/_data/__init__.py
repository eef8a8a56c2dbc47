"""Read the user's data into one checked table, before any formula is evaluated.

A frame passes through the modules in this order:

1. `frames` converts polars, pyarrow and linearmodels containers to pandas.
2. `index` codes each row's entity and period, and refuses missing or duplicated labels.
3. `ordinals` turns the time labels into integers, the period ordinals, from which `periods`
   builds the `Calendar`: the order and spacing of the periods.
4. `table` puts the frame and its index together. Its `read_table` runs these four steps.
5. `alignment` matches values given separately, such as weights, to the rows or the entities.

`labels` decides when two labels are the same, and `columns` whether a column holds numbers or
categories. `event_dates` places the dates of an event study on the calendar: `spans` says which
dates a label or an event stands for, and `timeline` dates the periods that the data lack.

An argument called `role` is the name by which error messages refer to the input, such as
"weights" or "exog".
"""
