"""Measurement files: delay samples for `aoi fit`, and packet logs for `aoi trace`.

The entry points:

- `delays`: delay samples from a file, and the report on their fit.
- `logs`: `trace`, which gives the ages in a log.

From bytes to a table of text:

- `files`: size limits, decompression and text encodings.
- `sheet`: the table of text cells that every format becomes.
- `formats`: format detection, and the readers of JSON, Parquet and DataFrames.
- `delimited`, `workbook`: the readers of CSV and of xlsx.

From text to numbers:

- `columns`: finding columns, by name or by heuristics, and reading the selected rows.
- `formulas`: a column, formulas of columns, and the condition of `--where`.
- `numerals`: parsing numbers, dates and times of day.
- `clock`: timestamps as 64-bit integers.
- `packets`: a log's packets, and the join of a sender's log with a receiver's.
- `plausibility`: errors and warnings for data that were probably misread.

The output of ping:

- `ping_lines`: classifying each line.
- `ping`: grouping lines into runs, and counting losses.
"""
