package storage

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
)

// Bolt has a checksum only on its two meta pages, and trusts every other page. A
// changed count hides the last entries of a log, a changed bucket name hides them
// all, and a changed pointer can end the process by a recursion that no recover
// catches. Bolt's own Check runs on a goroutine of its own, where a bad address is
// fatal too. So this file reads the structure of a Bolt file without Bolt:
//
//	meta (pages 0 and 1) ─┬─► freelist
//	                      └─► root ─┬─► bucket "conf" ─► branches ─► leaves
//	                                └─► bucket "logs" ─► branches ─► leaves
//
// The values in the leaves are not its concern. They have checksums: see boltdb.go.
// The layout is Bolt's file format 2, in the machine's byte order.

const (
	boltPageBytes = 4096
	// A page starts with its id (8 bytes), kind (2), number of elements (2) and
	// number of overflow pages (4).
	pageHeaderBytes = 16
	// An element of a branch is the offset of its key (4 bytes), the key's size (4)
	// and a page id (8). That of a leaf is flags (4), offset (4), and the sizes of its
	// key (4) and value (4). The keys and values follow the last element, without gaps.
	elementBytes = 16
	// A bucket is its root's page id (8 bytes) and a sequence (8). If the id is zero,
	// the bucket's only leaf follows.
	bucketHeaderBytes = 16
	metaBytes         = 64

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketFlag   = 0x01
	boltMagic    = 0xED0CDAED
	// longFreelist in place of a freelist's count means that the count is its first element.
	longFreelist = 0xFFFF
)

var native = binary.NativeEndian

// boltMeta is the state of a file after one transaction.
type boltMeta struct {
	root, freelist uint64
	pages          uint64 // how many pages are in use or free
	commits        uint64 // Bolt's transaction id, which each commit raises by one
}

// readBoltMeta returns the meta page that Bolt would use: the later of those that are valid.
func readBoltMeta(file io.ReaderAt) (latest boltMeta, _ error) {
	both := make([]byte, boltPageBytes+pageHeaderBytes+metaBytes)
	if _, err := file.ReadAt(both, 0); errors.Is(err, io.EOF) {
		return latest, errors.New("it is cut short")
	} else if err != nil {
		return latest, err
	}
	for _, start := range []int{0, boltPageBytes} {
		m := both[start+pageHeaderBytes:][:metaBytes]
		sum := fnv.New64a()
		_, _ = sum.Write(m[:56])
		valid := native.Uint32(m) == boltMagic && native.Uint64(m[56:]) == sum.Sum64()
		meta := boltMeta{root: native.Uint64(m[16:]), freelist: native.Uint64(m[32:]), pages: native.Uint64(m[40:]), commits: native.Uint64(m[48:])}
		if valid && meta.commits >= latest.commits {
			latest = meta
		}
	}
	if latest.pages == 0 {
		return latest, errors.New("both of its meta pages fail their checksums")
	}
	return latest, nil
}

// checkBoltPages fails unless Bolt can safely read and change the file, and would
// find all that it has stored. The file must be as long as meta says.
func checkBoltPages(file io.ReaderAt, meta boltMeta) error {
	c := &pageChecker{file: file, claimed: make([]bool, meta.pages)}
	if err := c.checkFreelist(meta.freelist); err != nil {
		return err
	}
	root, err := c.read(meta.root)
	if err != nil {
		return err
	}
	buckets, err := root.elements(bucketFlag)
	if err != nil {
		return err
	}
	// raft-boltdb would replace a bucket that it does not find with an empty one.
	hasBoth := root.kind() == leafPage && len(buckets) == 2 && string(buckets[0].key) == "conf" && string(buckets[1].key) == "logs"
	if !hasBoth {
		return root.bad("does not hold the two buckets")
	}
	for _, bucket := range buckets {
		if err := c.checkBucket(bucket.value); err != nil {
			return err
		}
	}
	return nil
}

type pageChecker struct {
	file    io.ReaderAt
	claimed []bool // by page id
	lastKey []byte // of the bucket that is being checked
}

// claim fails unless a page exists and has no other use. A pointer that has come to
// name an old version of a page fails here, because that page is free.
func (c *pageChecker) claim(id uint64) error {
	if id < 2 || id >= uint64(len(c.claimed)) || c.claimed[id] {
		return fmt.Errorf("page %d is out of range, or has two uses", id)
	}
	c.claimed[id] = true
	return nil
}

// read claims a page and its overflow pages, and returns them as one.
func (c *pageChecker) read(id uint64) (page, error) {
	if err := c.claim(id); err != nil {
		return nil, err
	}
	p := make(page, boltPageBytes)
	if _, err := c.file.ReadAt(p, int64(id)*boltPageBytes); err != nil {
		return nil, err
	}
	if p.id() != id {
		return nil, fmt.Errorf("page %d calls itself page %d", id, p.id())
	}
	overflow := uint64(native.Uint32(p[12:]))
	for i := range overflow {
		if err := c.claim(id + 1 + i); err != nil {
			return nil, err
		}
	}
	whole := make(page, (1+overflow)*boltPageBytes)
	copy(whole, p)
	_, err := c.file.ReadAt(whole[boltPageBytes:], int64(id+1)*boltPageBytes)
	return whole, err
}

func (c *pageChecker) checkFreelist(id uint64) error {
	p, err := c.read(id)
	if err != nil {
		return err
	}
	ids := p[pageHeaderBytes:]
	count := uint64(p.count())
	if count == longFreelist {
		count = native.Uint64(ids)
		ids = ids[8:]
	}
	if p.kind() != freelistPage || count > uint64(len(ids)/8) {
		return p.bad("is not a freelist")
	}
	for i := range count {
		if err := c.claim(native.Uint64(ids[8*i:])); err != nil {
			return err
		}
	}
	return nil
}

func (c *pageChecker) checkBucket(bucket []byte) (err error) {
	if len(bucket) < bucketHeaderBytes {
		return errors.New("a bucket is cut short")
	}
	root := page(bucket[bucketHeaderBytes:])
	if id := native.Uint64(bucket); id != 0 {
		if root, err = c.read(id); err != nil {
			return err
		}
	} else if len(root) < pageHeaderBytes || root.id() != 0 || root.kind() != leafPage {
		return errors.New("a bucket has no root")
	}
	c.lastKey = nil
	return c.checkTree(root, nil)
}

// checkTree checks a page and all below it. Its parent, if any, knows it by firstKey.
func (c *pageChecker) checkTree(p page, firstKey []byte) error {
	elements, err := p.elements(0)
	if err != nil {
		return err
	}
	if firstKey != nil && len(elements) > 0 && !bytes.Equal(elements[0].key, firstKey) {
		return p.bad("does not start where its parent says")
	}
	for _, e := range elements {
		if p.kind() == leafPage {
			if bytes.Compare(e.key, c.lastKey) <= 0 {
				return p.bad("has keys out of order")
			}
			c.lastKey = e.key
			continue
		}
		child, err := c.read(e.child)
		if err != nil {
			return err
		}
		if err := c.checkTree(child, e.key); err != nil {
			return err
		}
	}
	return nil
}

// page is the bytes of a Bolt page, from its header on.
type page []byte

func (p page) id() uint64   { return native.Uint64(p) }
func (p page) kind() uint16 { return native.Uint16(p[8:]) }
func (p page) count() int   { return int(native.Uint16(p[10:])) }

func (p page) bad(how string) error { return fmt.Errorf("page %d %s", p.id(), how) }

// element has a value if it is in a leaf, and a child if it is in a branch.
type element struct {
	key, value []byte
	child      uint64
}

// elements parses a branch, or a leaf whose elements all have the given flags. Each
// key must start where the data before it ends, which shows a changed count too.
func (p page) elements(flags uint32) ([]element, error) {
	isLeaf := p.kind() == leafPage
	isBranch := p.kind() == branchPage && p.count() > 0
	next := uint64(pageHeaderBytes + p.count()*elementBytes)
	if !isLeaf && !isBranch || next > uint64(len(p)) {
		return nil, p.bad("is neither a branch nor a leaf")
	}
	if p.count() == 0 && len(bytes.Trim(p[pageHeaderBytes:], "\x00")) > 0 {
		return nil, p.bad("calls itself empty, and is not")
	}
	elements := make([]element, p.count())
	for i := range elements {
		start := pageHeaderBytes + i*elementBytes
		field := func(n int) uint64 { return uint64(native.Uint32(p[start+4*n:])) }
		var offset, keyBytes, valueBytes uint64
		if isLeaf {
			offset, keyBytes, valueBytes = field(1), field(2), field(3)
		} else {
			offset, keyBytes = field(0), field(1)
			elements[i].child = native.Uint64(p[start+8:])
		}
		end := next + keyBytes + valueBytes
		inPlace := uint64(start)+offset == next && end <= uint64(len(p))
		if !inPlace || isLeaf && field(0) != uint64(flags) {
			return nil, p.bad("has a malformed element")
		}
		elements[i].key = p[next : next+keyBytes]
		elements[i].value = p[next+keyBytes : end]
		next = end
	}
	return elements, nil
}
