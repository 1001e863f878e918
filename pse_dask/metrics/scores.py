from pse_dask.measure.scores import measure

__all__ = ["measure"]
