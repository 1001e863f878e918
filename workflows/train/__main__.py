"""Train a network for `pse-dask run --preset learned --model FILE` on photos and their masks.

    python -m workflows.train photos --masks masks --out mine.onnx
    python -m workflows.train duts-tr-small --mask-column mask --out learned.onnx

The inputs are any that `pse-dask run` takes. If it stops, the same command goes on from its
checkpoint, which is beside the output.
"""

import argparse
import logging
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import torch

from pse_dask.errors import PseDaskError
from pse_dask.estimate.network import INPUT_PIXELS
from workflows.train.batches import batches
from workflows.train.examples import read_examples
from workflows.train.network import export
from workflows.train.training import train

log = logging.getLogger(__name__)

_CALIBRATION_BATCHES = 8


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m workflows.train", None, __doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("inputs", nargs="+", help="folders of photos, or Parquet files")
    parser.add_argument("--masks", help="the masks, paired with the photos by name")
    parser.add_argument("--mask-column", help="a table's column of masks")
    parser.add_argument("--out", type=Path, required=True, help="the ONNX file to write")
    parser.add_argument("--passes", type=int, default=34, help="over all photos (default: 34)")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.passes < 1:
        parser.error("--passes must be at least 1")
    options.out.parent.mkdir(parents=True, exist_ok=True)
    try:
        examples = read_examples(options.inputs, options.masks, options.mask_column)
        checkpoint = options.out.with_suffix(".checkpoint")
        network = train(examples, options.passes, options.seed, checkpoint)
    except PseDaskError as error:
        parser.exit(1, f"error: {error}\n")
    varied = islice(
        batches(examples, INPUT_PIXELS, (options.seed, options.passes)), _CALIBRATION_BATCHES
    )
    export(network, (planes for batch, _ in varied for planes in batch), options.out)
    log.info("wrote %s", options.out)


if __name__ == "__main__":
    logging.basicConfig(format="%(message)s")
    for name in (__name__, "workflows"):
        logging.getLogger(name).setLevel(logging.INFO)
    torch.set_flush_denormal(True)  # tiny weights would otherwise slow the processor down
    main()
