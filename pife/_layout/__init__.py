"""Where a panel's rows lie: on the whole entity-by-period grid, or in a list."""
