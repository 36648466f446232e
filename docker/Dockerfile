# From the repository's root:  docker build -f docker/Dockerfile --target gpu|cpu -t rsseg-tf .
# CUDA comes from TensorFlow's own wheels; the host supplies only the driver.
# BASE is any Debian bookworm with Python 3.11, its venv module and its headers.
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE} AS base
# rasterio's GDAL needs libexpat; bsdtar unpacks Potsdam's RAR archive.
RUN apt-get update \
 && apt-get install -y --no-install-recommends libexpat1 libarchive-tools \
 && rm -rf /var/lib/apt/lists/*

FROM base AS source
RUN apt-get update && apt-get install -y --no-install-recommends g++
COPY . /src

FROM source AS install-cpu
RUN bash /src/docker/install.sh cpu /opt/venv

FROM source AS install-gpu
RUN bash /src/docker/install.sh gpu /opt/venv

FROM base AS runtime
# Any user id may write to the home folder, so that `--user` can match the host's files.
RUN useradd --create-home --uid 1000 rsseg \
 && mkdir -p /home/rsseg/.cache /workspace \
 && chmod 777 /home/rsseg /home/rsseg/.cache /workspace
COPY experiments /opt/rsseg_tf/experiments
COPY data_tools /opt/rsseg_tf/data_tools
COPY notebooks /opt/rsseg_tf/notebooks
ENV PATH=/opt/venv/bin:$PATH HOME=/home/rsseg RSSEG_TF_WEIGHTS=/opt/venv/weights
WORKDIR /workspace
USER rsseg
CMD ["rsseg-tf", "doctor"]

FROM runtime AS cpu
COPY --from=install-cpu /opt/venv /opt/venv

FROM runtime AS gpu
COPY --from=install-gpu /opt/venv /opt/venv
ENV LD_LIBRARY_PATH=/opt/venv/cuda NVIDIA_DRIVER_CAPABILITIES=compute,utility
