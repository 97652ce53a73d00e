# Sourced by the other scripts: makes .venv if need be, and puts it first on PATH.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

find_python() {
  for name in ${PYTHON:-python3 python3.13 python3.12 python3.11 python}; do
    if "$name" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
      echo "$name"
      return
    fi
  done
  echo "Waypost needs Python 3.11 or newer. Install it, or name it in \$PYTHON." >&2
  return 1
}

# Takes the extras, such as "[dev]". Does nothing while setup.cfg and the checkout's place are unchanged.
install_waypost() {
  local stamp="$venv/installed${1//[^a-z]/-}" wanted python
  wanted="$root $(cksum <"$root/setup.cfg")"
  if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ]; then
    echo "Installing Waypost into $venv" >&2
    if ! "$venv/bin/pip" --version >/dev/null 2>&1; then
      python=$(find_python)
      "$python" -m venv --clear "$venv"
    fi
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable "$root$1"
    echo "$wanted" >"$stamp"
  fi
  export PATH="$venv/bin:$PATH"
}
