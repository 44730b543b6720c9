nfs4_mount 4.1 cache2 here
nfs4_mount 4.0 cache3 there
nfs4_mount 4.1 vol1 origin

git config --global user.name test
git config --global user.email test@example.com
git init -q -b main /run/source
for commit in 1 2 3; do
	cp -r testdata "/run/source/$commit"
	head -c 300000 /dev/urandom >"/run/source/$commit/noise"
	git -C /run/source add .
	git -C /run/source commit -qm "$commit"
done
git clone -q /run/source /mnt/here/clone
git -C /mnt/here/clone fsck --full
git -C /mnt/there/clone fsck --full
diff -r -x .git /run/source /mnt/there/clone

# Two sites take turns, and then compete, with SQLite's own locks between them.
sqlite3 /mnt/here/db 'create table rows(site, noise); create index by_noise on rows(noise);'
insert() { for _ in $(seq "$2"); do echo "insert into rows values('$1', randomblob(3000));"; done | sqlite3 -bail -cmd '.timeout 120000' "/mnt/$1/db"; }
for _ in 1 2 3; do
	insert here 2
	insert there 2
done
insert here 20 &
insert there 20
wait $!
for site in here there origin; do
	same "$(sqlite3 /mnt/$site/db 'pragma integrity_check; select count(*) from rows;' | xargs)" 'ok 52'
done
