# Sourced by the launchers: makes .venv when it is missing or stale.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

# Each candidate is run, because a pyenv shim can be on PATH and still fail.
find_python() {
  local candidate
  for candidate in ${STILLWAKE_PYTHON:+"$STILLWAKE_PYTHON"} python3.12 python3.13 python3.14 python3 \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python /usr/bin/python3; do
    if "$candidate" -I -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
      echo "$candidate"
      return
    fi
  done
  echo "error: Stillwake needs Python 3.12 or newer with the venv module, and none was found." >&2
  echo "Install one, or set STILLWAKE_PYTHON to its path." >&2
  return 1
}

install_environment() {
  local extras=$1 stamp=$2 wanted=$3 python
  if [ "$(cat "$venv/.checkout" 2>/dev/null)" != "$root" ] || ! "$venv/bin/python" -I -c '' 2>/dev/null; then
    python=$(find_python) || return 1
    "$python" -I -m venv --clear "$venv" || return 1
    echo "$root" >"$venv/.checkout"
  fi
  echo "Installing Stillwake into $venv (once; a minute or two)" >&2
  if ! "$venv/bin/python" -I -m pip install --quiet --disable-pip-version-check \
    --constraint "$root/constraints.txt" --editable "$root$extras" >"$venv/install.log" 2>&1; then
    tail -n 20 "$venv/install.log" >&2
    echo "error: the installation failed; see $venv/install.log and docs/install.md." >&2
    return 1
  fi
  echo "$wanted" >"$stamp"
}

# ensure_environment [EXTRA]
ensure_environment() {
  local stamp=$venv/.installed${1:+-$1} wanted
  wanted="$root $(cat "$root/pyproject.toml" "$root/constraints.txt" | cksum)"
  is_current() { [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; }
  is_current || (
    # Several ranks may start at once: one installs, the others wait.
    if command -v flock >/dev/null; then flock 9 || true; fi
    is_current || install_environment "${1:+[$1]}" "$stamp" "$wanted"
  ) 9>"$root/.venv.lock"
}
