#!/usr/bin/env bash
# Run tests on an emulated 64-bit Arm Linux. It needs Debian 12 on x86-64, with qemu-user.
#
#     scripts/studies/emulated_arm.sh FOLDER [ARGUMENTS OF PYTEST]
#
# FOLDER gets Debian's Python for Arm and the wheels, which a later run uses again.
# Without arguments it runs the compiler's tests and one whole fit, which takes about half an hour.
set -euo pipefail
mkdir -p "$1"
arm=$(cd "$1" && pwd)
shift
cd "$(dirname "$0")/../.."

if [ ! -e "$arm/installed" ]; then
  mkdir -p "$arm"/{lists/partial,cache/archives/partial,root}
  touch "$arm/status"
  apt=(apt-get -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64
    -o "Dir::State::Lists=$arm/lists" -o "Dir::State::status=$arm/status" -o "Dir::Cache=$arm/cache")
  "${apt[@]}" update
  "${apt[@]}" install --yes --download-only --no-install-recommends python3 libstdc++6
  for package in "$arm"/cache/archives/*.deb; do dpkg-deb --extract "$package" "$arm/root"; done
  python3 -m pip install --quiet --upgrade --target "$arm/site" --python-version 3.11 \
    --only-binary :all: --platform=manylinux{2014,_2_24,_2_26,_2_27,_2_28}_aarch64 \
    . hypothesis pytest
  touch "$arm/installed"
fi

# Python takes this script for its own path, so that its children are emulated too.
cat > "$arm/python" <<END
#!/bin/sh
export PYTHONHOME="$arm/root/usr" PYTHONPATH="$PWD:$arm/site"
exec qemu-aarch64 -cpu neoverse-n1 -L "$arm/root" -0 "\$0" "$arm/root/usr/bin/python3.11" "\$@"
END
chmod +x "$arm/python"
[ $# -gt 0 ] || set -- tests/compile \
  tests/inference/test_fit.py::test_defaults_give_the_exact_posterior_and_evidence
exec "$arm/python" -m pytest --verbose -p no:cacheprovider "$@"
