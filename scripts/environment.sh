# Sourced by the other scripts. `prepare EXTRA...` leaves a working environment active, on this checkout's code.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

apt_install() {
    echo "Installing the system packages $*" >&2
    local elevate=()
    [ "$(id -u)" = 0 ] || elevate=(sudo)
    "${elevate[@]}" apt-get update -q >&2
    "${elevate[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends "$@" >&2
}

prepare() {
    export PYTHONPATH="$root${PYTHONPATH:+:$PYTHONPATH}"
    export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 OMPI_MCA_rmaps_base_oversubscribe=1
    local has_firedrake='import importlib.util as u; raise SystemExit(u.find_spec("firedrake") is None)'
    if ! python3 -c "$has_firedrake" 2>/dev/null; then
        local environment=${HDSA_FE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/hdsa-fe}/environment
        if [ ! -x "$environment/bin/pip" ]; then
            python3 -c 'import ensurepip' 2>/dev/null || apt_install python3 python3-venv python3-dev
            python3 -m venv "$environment"
        fi
        . "$environment/bin/activate"
    fi
    python3 "$root/scripts/prepare.py" "$@" >&2
}
