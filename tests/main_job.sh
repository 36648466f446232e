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

# The page of `label`, with the files that it needs.
mkfifo address
"$program" label "$image" --out painted --port 0 --no-browser > address &
trap 'kill $! 2>/dev/null || true; rm -rf "$folder"' EXIT
"$bin/python" - "$(head -n 1 address)" <<'PYTHON'
import json, sys, time, urllib.request

root, token = sys.argv[1].split("/?token=")
fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open

def ask(route, **content):
    data = json.dumps(content).encode() if content or route == "map" else None
    return fetch(f"{root}/{token}/{route}", data).read()

assert b"Map everything" in fetch(sys.argv[1]).read() and ask("main.js") and ask("leaflet.js")
for name, place in (("a", 20), ("b", 90)):
    ask("classes/add", name=name)
    ask("paint", name=name, points=[[place, place]], radius=6)
ask("map")
while (state := json.loads(ask("state")))["mapping"]:
    time.sleep(1)
assert state["mapped"] and ask("download/map"), state
PYTHON
kill $!
wait $!
