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

# nfs4_mount VERSION VOLUME NAME mounts a volume, whose port is $port_VOLUME, at /mnt/NAME.
nfs4_mount() {
	local port=port_$2
	mkdir -p "/mnt/$3"
	mount -t nfs -o "${1:+vers=$1,}port=${!port}" "$HOST:/$2" "/mnt/$3"
}

# locked MODE FILE... expects another's lock to stand in the way of flock's, in each file.
locked() {
	local file status
	for file in "${@:2}"; do
		status=0
		flock -n -E 75 "$1" "$file" true || status=$?
		((status == 75)) || { echo "${BASH_SOURCE[1]}:${BASH_LINENO[0]}: flock $1 $file gave $status, want a conflict"; exit 1; }
	done
}

await() { until [[ -e /mnt/out/$1 ]]; do sleep 0.1; done; }
