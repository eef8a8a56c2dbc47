"""Tables of results, as text, HTML, LaTeX and CSV."""
