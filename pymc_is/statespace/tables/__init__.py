"""Long tables: one row an observation, in any order, with any number of rows at a time.

`reading` checks the columns of times and units, and a `Table` says where each row lies in time. The
model is assembled for one unit, as in a panel, with a row of its own for each time that has none.
The likelihood has no such rows: `assembly` evaluates that model at each of the user's rows for the
sites, and at each time for the steps. Results come from each unit in turn, and `labelling` puts
them back in the user's order.
"""
