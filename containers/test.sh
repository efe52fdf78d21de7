# What `make container-test` runs: builds both images, and holds them to the host's answer.
# They run read-only, with no network and no home.
set -eu
cd "$(dirname "$0")/.."
apptainer=${APPTAINER:-apptainer}
for kind in cpu cuda; do
    sh containers/build.sh $kind
done

work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
python -c "from tests.support import table; table(5000).to_parquet('$work/data.parquet', row_group_size=1000)"
set -- fit "$work/data.parquet" --formula "count ~ a + shop" --family poisson --json
sealed="--no-home --bind $work --net --network none"

gpuirls "$@" > "$work/host.json"
$apptainer run --containall $sealed gpuirls-cpu.sif "$@" > "$work/one.json"
$apptainer exec $sealed gpuirls-cpu.sif mpiexec -n 2 gpuirls "$@" > "$work/inside.json"
mpiexec -n 2 $apptainer run --sharens --no-home --bind "$work" gpuirls-cpu.sif "$@" > "$work/outside.json"
python - "$work" <<'END'
import json, sys
import numpy as np

host, *others = (json.load(open(f"{sys.argv[1]}/{name}.json")) for name in ("host", "one", "inside", "outside"))
assert [fit["topology"].startswith("2 ranks") for fit in others] == [False, True, True]
for fit in others:
    np.testing.assert_allclose([fit["params"], fit["bse"]], [host["params"], host["bse"]], rtol=1e-8)
END

$apptainer run --containall $sealed gpuirls-cuda.sif doctor --compile sm_80
# Without --nv there is no GPU, whatever the host has.
status=0
$apptainer run --containall $sealed gpuirls-cuda.sif "$@" --device cuda 2> "$work/error" || status=$?
test $status = 2
grep "No GPU can be used" "$work/error"
echo "Both images pass."
