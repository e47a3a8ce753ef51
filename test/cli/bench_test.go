package cli_test

import (
	"encoding/json"
	"testing"
)

func TestBenchLeavesTheStoreAsItWas(t *testing.T) {
	t.Parallel()
	_, u := launch(t, 1)
	u.kvctl("put", "mine/1", "kept").ok()
	for _, workload := range []string{"transfer", "optimistic", "guarded", "put", "get"} {
		var result struct {
			Workload string
			Clients  int
		}
		output := u.kvctl("bench", "--workload", workload, "--keys", "50", "--clients", "4", "--duration", "100ms", "-o", "json").ok()
		check(t, json.Unmarshal([]byte(output), &result))
		if result.Workload != workload || result.Clients != 4 {
			t.Errorf("got %s", output)
		}
	}
	u.kvctl("bench", "--prefix", "mine/").fails(2, "already", "--prefix")
	u.kvctl("bench", "--prefix", "").fails(2, "prefix")
	u.kvctl("bench", "--workload", "sort").fails(2, "transfer, put or get")
	u.kvctl("bench", "--workload", "guarded", "--value-size", "50").fails(2, "--value-size")
	u.kvctl("bench", "--clients", "0").fails(2, "clients")
	u.kvctl("bench", "--keys", "1").fails(2, "2 keys")
	u.kvctl("scan").prints("mine/1\tkept\n")
}
