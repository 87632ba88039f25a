"""Where blocks are computed: a pool of local processes, or a Dask cluster."""
