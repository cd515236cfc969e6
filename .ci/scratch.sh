# For the opt-in scripts: go to the top of the checkout, and set $scratch from `--in FOLDER`.
if [ "${1:-}" = --in ]; then
    mkdir -p "${2:?--in needs a folder}"
    scratch=$(realpath "$2")
    shift 2
else
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT
fi
cd "$(dirname "$0")/.."
