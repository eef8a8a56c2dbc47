"""Tables of results, as text, HTML, LaTeX and CSV.

- `summary`, `comparison`: what goes into the table of one fit, and of several.
- `content`: the cells, grids and notes that those two produce.
- `formats`: the methods that export a table, and the writers of HTML and CSV.
- `plain_text`, `latex_table`: the writers of text and of LaTeX.
- `latex_text`: the escaping of names for LaTeX.
- `maketables_view`: a fit in the form that the package maketables reads.
"""
