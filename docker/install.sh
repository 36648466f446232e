#!/usr/bin/env bash
# The image's install steps, which also run outside Docker:  install.sh cpu|gpu VENV
set -euo pipefail
target=${1:-} venv=${2:-}
if [[ ! $target =~ ^(cpu|gpu)$ || -z $venv ]]; then
  echo "usage: install.sh cpu|gpu VENV" >&2
  exit 2
fi
source=$(cd "$(dirname "$0")/.." && pwd)

python3 -m venv "$venv"
extras=crf,dask
if [ "$target" = gpu ]; then
  extras+=,gpu
fi
"$venv/bin/pip" install --no-cache-dir --constraint "$source/constraints.txt" "${source}[$extras]" jupyterlab
"$venv/bin/pip" check

if [ "$target" = gpu ]; then
  # One folder of links to the CUDA wheels' libraries, for LD_LIBRARY_PATH, so that a notebook
  # finds them without importing rsseg_tf first.
  nvidia=$("$venv/bin/python" -c 'import nvidia; print(nvidia.__path__[0])')
  mkdir -p "$venv/cuda"
  ln -sf "$nvidia"/*/lib/*.so* "$venv/cuda/"
  ln -sf "$nvidia/cuda_nvcc/bin/ptxas" "$venv/bin/"
  test -e "$venv/cuda/libcudnn.so.9" -a -e "$venv/bin/ptxas"
fi
# For RSSEG_TF_WEIGHTS, so that `quick` and `best` need no network.
"$venv/bin/rsseg-tf" weights dinov2_small dinov2_base --out "$venv/weights"
chmod -R a+rX "$venv/weights"
