# $here and $there are mounts of two caches, and $home of their origin. $tree is a directory of files.
export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_SYSTEM=/dev/null
cp -r --no-preserve=mode "$tree" "$TMPDIR/source"
cd "$TMPDIR/source"
git init -q -b main
git add .
git -c user.name=test -c user.email=test@example.com commit -qm files
git gc -q
git clone -q . "$here/clone"
for site in "$here" "$there"; do
	git -C "$site/clone" fsck --strict
	same "$(git -C "$site/clone" status --porcelain)" ""
done
diff -r -x .git . "$home/clone"

sql() { sqlite3 -cmd '.timeout 120000' "$1/db" "$2"; }
sql "$here" 'create table t(n integer primary key, filler); create index i on t(filler)'
add='begin immediate; insert into t select ifnull(max(n), 0) + 1, hex(randomblob(3000)) from t; commit'
for _ in 1 2 3 4 5; do
	sql "$here" "$add"
	sql "$there" "$add"
done
# Then both at once, with only the locks to keep them apart.
writers=()
for site in "$here" "$there"; do
	(for _ in 1 2 3 4 5; do sql "$site" "$add"; done) &
	writers+=($!)
done
for pid in "${writers[@]}"; do wait "$pid"; done
for site in "$here" "$there" "$home"; do
	same "$(sql "$site" 'pragma integrity_check') $(sql "$site" 'select count(*), max(n) from t')" 'ok 20|20'
done
