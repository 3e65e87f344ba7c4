package history

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"hash/crc32"
	"maps"
	"math"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"
)

const (
	// trimAbove is the size of file from which tables are held to their budgets.
	trimAbove = 30 << 20
	timeBytes = 8
)

func (k key) compare(other key) int {
	return cmp.Or(cmp.Compare(k.time, other.time), cmp.Compare(k.series, other.series))
}

func (k key) encode() []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(k.time)), k.series...)
}

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.ChecksumIEEE(key), crc32.IEEETable, value)
}

// seal appends a checksum, since bbolt has none for its rows.
func seal(key, value []byte) []byte {
	return binary.BigEndian.AppendUint32(value, checksum(key, value))
}

func unseal(key, sealed []byte) ([]byte, error) {
	n := len(sealed) - crc32.Size
	if n < 0 || len(key) > bolt.MaxKeySize || binary.BigEndian.Uint32(sealed[n:]) != checksum(key, sealed[:n]) {
		return nil, damage("a row fails its checksum")
	}
	return sealed[:n], nil
}

// scan visits a table's rows from one time up to another. A value is valid only during its visit.
func (t table) scan(tx *bolt.Tx, from, to int64, visit func(key, []byte) error) error {
	bucket := tx.Bucket([]byte(t.name))
	if bucket == nil {
		return nil
	}
	var previous []byte
	cursor := bucket.Cursor()
	for raw, sealed := cursor.Seek(key{time: max(from, 0)}.encode()); raw != nil; raw, sealed = cursor.Next() {
		value, err := unseal(raw, sealed)
		if err != nil {
			return err
		}
		if len(raw) < timeBytes || bytes.Compare(raw, previous) <= 0 {
			return damage("its rows are out of order")
		}
		k := key{int64(binary.BigEndian.Uint64(raw)), string(raw[timeBytes:])}
		if k.time >= to {
			break
		}
		if err := visit(k, value); err != nil {
			return err
		}
		previous = raw
	}
	return nil
}

// scanJSON puts a table's rows from one time up to another in a map.
func scanJSON[Row any](tx *bolt.Tx, t table, from, to int64, rows map[key]Row) error {
	return t.scan(tx, from, to, func(k key, value []byte) error {
		var row Row
		if err := json.Unmarshal(value, &row); err != nil {
			return damage("a row does not parse")
		}
		rows[k] = row
		return nil
	})
}

// verify reads every row.
func verify(tx *bolt.Tx) error {
	for _, t := range tables {
		if err := checkTree(tx, t); err != nil {
			return err
		}
		if err := t.scan(tx, 0, math.MaxInt64, func(key, []byte) error { return nil }); err != nil {
			return err
		}
	}
	// To rewrite a page that claims billions of others would take all memory.
	if s := tx.Cursor().Bucket().Stats(); s.BranchOverflowN < 0 || s.LeafOverflowN < 0 ||
		int64(s.BranchOverflowN)+int64(s.LeafOverflowN) > tx.Size()/int64(tx.DB().Info().PageSize) {
		return damage("a page is larger than the file")
	}
	return nil
}

// save adds the batch to the file, and deletes what has grown old.
func (b *batch) save(tx *bolt.Tx, now time.Time) error {
	for _, t := range tallyTables {
		if err := saveRows(tx, t, now, b.tallies[t], addToStored); err != nil {
			return err
		}
	}
	return errors.Join(saveRows(tx, eventsTable, now, b.events, asJSON), saveRows(tx, callsTable, now, b.calls, asJSON))
}

func addToStored(t tally, stored []byte) ([]byte, error) {
	earlier, err := decodeTally(stored)
	t.add(earlier)
	return t.encode(), err
}

func asJSON[Row any](row Row, _ []byte) ([]byte, error) { return json.Marshal(row) }

func saveRows[Row any](tx *bolt.Tx, t table, now time.Time, rows map[key]Row, encode func(row Row, stored []byte) ([]byte, error)) error {
	if len(rows) == 0 {
		return nil
	}
	bucket, err := tx.CreateBucketIfNotExists([]byte(t.name))
	if err != nil {
		return damage(err.Error())
	}
	bucket.FillPercent = 0.95 // Rows come in order, so a full page stays as it is.
	if tx.Size() > trimAbove {
		if err := t.trim(bucket); err != nil {
			return err
		}
	}
	added := 0
	for _, k := range slices.SortedFunc(maps.Keys(rows), key.compare) {
		raw := k.encode()
		stored := bucket.Get(raw)
		if stored == nil {
			added++
		} else if stored, err = unseal(raw, stored); err != nil {
			return err
		}
		value, err := encode(rows[k], stored)
		if err != nil {
			return err
		}
		if err := bucket.Put(raw, seal(raw, value)); err != nil {
			return err
		}
	}
	// Deleting in step with adding keeps a clock that is briefly years ahead from erasing everything.
	return deleteOldest(bucket, 2*added, keyAt(now.Add(-t.keep), ""))
}

// trim cuts a table that is over its budget to a tenth under it.
func (t table) trim(bucket *bolt.Bucket) error {
	s := bucket.Stats()
	size := s.LeafAlloc + s.BranchAlloc
	if size <= t.budget {
		return nil
	}
	return deleteOldest(bucket, int(float64(s.KeyN)*(1-0.9*float64(t.budget)/float64(size))), key{time: math.MaxInt64})
}

// deleteOldest deletes up to n rows that come before a key.
func deleteOldest(bucket *bolt.Bucket, n int, before key) error {
	var doomed [][]byte // A cursor skips rows if it deletes as it goes.
	limit, cursor := before.encode(), bucket.Cursor()
	for raw, _ := cursor.First(); raw != nil && len(doomed) < n && bytes.Compare(raw, limit) < 0; raw, _ = cursor.Next() {
		doomed = append(doomed, raw)
	}
	for _, raw := range doomed {
		if err := bucket.Delete(raw); err != nil {
			return damage(err.Error())
		}
	}
	return nil
}
