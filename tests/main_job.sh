#!/usr/bin/env bash
# Every main command on a synthetic town, with an installed program:  main_job.sh PROGRAM
set -euxo pipefail
bin=$(cd "$(dirname "$1")" && pwd)
program=$bin/$(basename "$1")
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
cd "$folder"
export RSSEG_TF_CACHE=$folder/cache

"$program" demo --steps 30 --out demo
"$program" vectorize demo/map.tif --only building --merge-below 2 --simplify 0.3 --out drawn.gpkg
image=$("$bin/python" -c 'import rsseg_tf as r
print(r.load_dataset("demo/town/dataset.yaml").split("test")[0].image[0])')
"$program" init "$image" drawn.gpkg --objects --out dataset.yaml
"$program" inspect dataset.yaml
"$program" train dataset.yaml --steps 30 --tile 64 --set pixel_size=0.4 --out run
"$program" predict run dataset.yaml --engine onnx --objects objects.gpkg --regularize --out maps
"$program" evaluate dataset.yaml maps --objects objects.gpkg --report report.html
"$program" export run --for deepness --out deepness.onnx
"$program" export demo/run --int8 demo/town/dataset.yaml --out small.onnx
