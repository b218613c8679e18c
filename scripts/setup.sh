# shellcheck shell=bash
# Sourced by the other scripts. It installs only what is missing, and says so.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export PATH="$PATH:/usr/sbin:/sbin"

need_packages() {
    local package missing=() sudo=()
    if ! command -v dpkg-query >/dev/null; then
        echo "This is no Debian or Ubuntu; see to it that you have: $*" >&2
        return
    fi
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    echo "Installing with apt: ${missing[*]}" >&2
    ((EUID == 0)) || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

need_interpreter() {
    if ! "${PYTHON:-python3}" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
        echo "gffs needs Python 3.11 or later; set PYTHON to such an interpreter" >&2
        exit 2
    fi
}

# Prints the Debian packages that this machine lacks for building gffs.
missing_build_packages() {
    local python=${PYTHON:-python3} missing=()
    command -v cc >/dev/null || missing+=(gcc libc6-dev)
    "$python" -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
    [[ -e $("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]] ||
        missing+=(python3-dev)
    echo "${missing[*]}"
}

# Puts gffs from this checkout, with the extras "a,b", into .venv and on PATH. It never calls apt.
need_venv() {
    local extras=${1:-} missing wanted
    need_interpreter
    wanted=$(cat pyproject.toml setup.py gffs/kernels/c/* <(pwd) | sha256sum)
    if [[ $(cat ".venv/gffs-$extras" 2>/dev/null) != "$wanted" ]] ||
        ! compgen -G 'gffs/kernels/_native*.so' >/dev/null; then
        missing=$(missing_build_packages)
        if [[ $missing ]]; then
            echo "Cannot build gffs; install these packages, or your system's equivalents: $missing" >&2
            exit 2
        fi
        echo "Installing gffs${extras:+[$extras]} into .venv" >&2
        [[ -x .venv/bin/pip ]] || "${PYTHON:-python3}" -m venv .venv
        # An old pip finds no botocore that suits both s3fs and moto.
        if ! { .venv/bin/pip install 'pip>=25.1' &&
            .venv/bin/pip install -e ".${extras:+[$extras]}"; } >.venv/install.log 2>&1; then
            tail -n 30 .venv/install.log >&2
            exit 2
        fi
        echo "$wanted" >".venv/gffs-$extras"
    fi
    # Under PYTHONDONTWRITEBYTECODE, each of thousands of runs would compile gffs anew.
    .venv/bin/python -m compileall -q gffs
    PATH="$PWD/.venv/bin:$PATH"
}

# As need_venv, but first installs with apt what the build needs.
need_python() {
    local missing
    command -v "${PYTHON:-python3}" >/dev/null || need_packages python3
    need_interpreter
    read -ra missing <<<"$(missing_build_packages)"
    ((${#missing[@]} == 0)) || need_packages "${missing[@]}"
    need_venv "$@"
}

check_lint_types_and_layers() {
    ruff check .
    ruff format --check .
    mypy
    lint-imports --no-cache | tail -n 20
}
