#!/bin/sh
# Makes what the Dockerfile needs where no image can be pulled: a base image from Debian's packages,
# and wheels/ from the package index. Needs root, debootstrap and a Docker engine. Afterwards:
#
#     PEERWATT_BASE=peerwatt-base docker-compose up
set -eu
cd "$(dirname "$0")/.."
base=${PEERWATT_BASE:-peerwatt-base}
python=${PYTHON:-python3}
scratch=$(mktemp -d)
trap 'rm -rf --one-file-system "$scratch"' EXIT

if ! docker image inspect "$base" > /dev/null 2>&1; then
    # By default, the mirror that apt uses on this machine.
    mirror=${DEBIAN_MIRROR:-$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | head -n 1)}
    debootstrap --variant=minbase --include=python3-venv,libstdc++6 bookworm "$scratch/root" ${mirror:+"$mirror"} \
        > "$scratch/log" || { tail "$scratch/log"; exit 1; }
    (cd "$scratch/root" && rm -rf var/cache/apt var/lib/apt/lists etc/apt/sources.list usr/share/locale usr/share/man)
    tar -C "$scratch/root" -c . | docker import - "$base"
fi

"$python" -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb'))
print(*p['build-system']['requires'], *p['project']['dependencies'], *p['project']['optional-dependencies']['mqtt'],
      sep='\n')" > "$scratch/requirements.txt"
"$python" -m pip download --quiet --disable-pip-version-check --dest wheels --only-binary :all: \
    --python-version 3.11 --constraint constraints.txt --requirement "$scratch/requirements.txt"
echo "Made the image $base and wheels/."
