# Builds gpuirls-cpu.sif or gpuirls-cuda.sif, as an ordinary user. It needs apptainer, debootstrap and pip.
# The wheels are fetched here, against the lock's hashes, so the build itself reaches only the Debian mirror.
set -eu
kind=${1:?usage: sh containers/build.sh cpu|cuda}
cd "$(dirname "$0")/.."
wheels=build/wheels-$kind

# The mirror that this machine's apt uses, unless MIRROR names another.
MIRROR=${MIRROR:-$(grep -rhoE 'https?://[^ ]+/debian/?( |$)' /etc/apt/sources.list* 2>/dev/null | head -n 1 | tr -d ' ')}
: "${MIRROR:?set MIRROR to the URL of a Debian mirror}"

platforms=$(for minor in $(seq 5 36); do printf -- '--platform manylinux_2_%s_%s ' "$minor" "$(uname -m)"; done)
rm -rf "$wheels"
python3 -m pip download --quiet --no-deps --require-hashes --only-binary :all: --python-version 3.11 $platforms \
    --platform "manylinux2014_$(uname -m)" --dest "$wheels" --requirement "containers/$kind.lock"
python3 -m pip wheel --quiet --no-deps --wheel-dir "$wheels" .
${APPTAINER:-apptainer} build --fakeroot --force --build-arg "MIRROR=$MIRROR" "gpuirls-$kind.sif" "containers/$kind.def"
