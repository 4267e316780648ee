"""A logger's CSV or xlsx files, read as blocks. `reader` joins these steps:

1. `files` gives lines, and `header` finds the table among them, with `dialect`, `exports` and `names`.
2. `columns` matches its columns to the rig's sensors, and `clock_groups` gathers those that share a clock.
3. `cells` reads a group's rows of numbers, and `timing` puts their times in seconds.
4. `sample_numbers` and `resample` lay the rows on an even grid, as `segments`.
5. `merge` brings all groups onto one clock.
"""
