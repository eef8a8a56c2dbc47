"""PanelIFE on a Dask frame: three passes, and nothing larger than the entities on the client."""
