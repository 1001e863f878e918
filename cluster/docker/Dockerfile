# From the root of the checkout: docker build -f cluster/docker/Dockerfile -t pse-dask .

FROM python:3.12-slim AS build
# For example "heic" or "heic,semantic".
ARG EXTRAS=""
COPY . /source
RUN python -m venv /opt/pse-dask \
    && /opt/pse-dask/bin/pip install --no-cache-dir "/source${EXTRAS:+[$EXTRAS]}"
# The model goes into the image, so that no worker has to download it.
ENV HF_HOME=/opt/huggingface NUMBA_CACHE_DIR=/tmp/kernels
RUN mkdir "$HF_HOME" \
    && case "$EXTRAS" in *semantic*) \
        /opt/pse-dask/bin/python -c "import pse_dask; pse_dask.saliency([[0]], 'semantic')" ;; \
    esac \
    && chmod -R a+rX "$HF_HOME"

FROM python:3.12-slim
COPY --from=build /opt/pse-dask /opt/pse-dask
# Not in /tmp, where a volume would hide it.
COPY --from=build --chown=10001:10001 /opt/huggingface /opt/huggingface
# Only /tmp is written. Kernels are compiled there on first use, and not here, because
# Numba's cache fits only the CPU that made it.
ENV PATH=/opt/pse-dask/bin:$PATH \
    HF_HOME=/opt/huggingface \
    MPLCONFIGDIR=/tmp/matplotlib \
    PYTHONUNBUFFERED=1
RUN useradd --uid 10001 --user-group --no-create-home pse-dask
USER 10001:10001
WORKDIR /tmp
# No entry point: the same image runs `dask scheduler` and `dask worker`.
CMD ["pse-dask", "--help"]
