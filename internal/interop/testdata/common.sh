# Runs in the guest before each script.
set -euo pipefail
trap 'echo "failed at line $LINENO: $BASH_COMMAND"' ERR

# nfs_mount PORT PATH NAME [OPTIONS] mounts a path at /mnt/NAME.
nfs_mount() {
	mkdir -p "/mnt/$3"
	mount -t nfs -o "vers=3,tcp,nolock,port=$1,mountport=$1${4:+,$4}" "$HOST:$2" "/mnt/$3"
}

same() { [[ $1 == "$2" ]] || { echo "${BASH_SOURCE[1]}:${BASH_LINENO[0]}: got '$1', want '$2'"; exit 1; }; }

# refused TEXT COMMAND... expects the command to fail with the text.
refused() {
	local out
	if out=$("${@:2}" 2>&1) || [[ $out != *"$1"* ]]; then
		echo "${BASH_SOURCE[1]}:${BASH_LINENO[0]}: got '$out', want a failure with '$1'"
		exit 1
	fi
}

as_user() { setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }
