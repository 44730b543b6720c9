package e2e

import (
	"runtime"
	"testing"

	"flexsh/internal/labtest"
)

func TestWithoutSambaTheCommandSaysWhatToInstallAndNFSWorks(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	sh := labtest.Start(t, "default").On("cluster1")
	advice := "smbd is not installed. Install the package samba"
	if runtime.GOOS != "linux" {
		advice = "SMB needs Linux"
	}
	sh.Refuses(advice, "vserver cifs create -vserver vs1 -cifs-server smb1 -workgroup work")
	sh.Refuses("cannot name a CIFS server", "vserver cifs create -vserver vs1 -cifs-server far-too-long-a-name -workgroup work")
	sh.Refuses("not supported", "vserver cifs create -vserver vs1 -cifs-server smb1 -domain example.com")
	sh.Refuses("has no CIFS server", "vserver cifs share create -vserver vs1 -share-name data -path /vol1")
	if rows := labtest.Show[struct{}](sh, "vserver cifs show\nlab endpoint show -protocol smb"); len(rows) != 0 {
		t.Errorf("%d rows speak of an SMB server", len(rows))
	}
	site := sh.Site("vs1", "vol1")
	site.Put("file", []byte("data"))
	site.Holds("file", []byte("data"))
}
