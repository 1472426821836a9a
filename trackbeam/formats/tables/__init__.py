"""Users' own tables: their headers, values and file formats. See docs/tables.md.

`opening` recognises a file and picks its reader: `columnar`, `delimited` or `json_files`. `headers`
gives each column its role, such as the range. `whole_file` settles what must hold for all rows,
such as the decimal mark. Then `reading` takes the file a piece at a time, and `row_check` and
`derived` turn each piece's cells into the values of detections.
"""
