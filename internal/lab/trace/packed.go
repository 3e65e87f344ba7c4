package trace

import "encoding/binary"

// packedBlock is small beside a long trace, so that growing copies nothing and wastes little.
const packedBlock = 64 << 10

// A packed holds numbers, none negative, while a file is being read. A small one
// takes a byte, so a file that turns out too long has cost little memory.
type packed struct {
	blocks [][]byte
	count  int
}

func (p *packed) add(n int64) {
	if len(p.blocks) == 0 || len(p.blocks[len(p.blocks)-1]) > packedBlock-binary.MaxVarintLen64 {
		p.blocks = append(p.blocks, make([]byte, 0, packedBlock))
	}
	last := &p.blocks[len(p.blocks)-1]
	*last = binary.AppendUvarint(*last, uint64(n))
	p.count++
}

// all yields each number with its index.
func (p *packed) all(yield func(int, int64) bool) {
	i := 0
	for _, block := range p.blocks {
		for ; len(block) > 0; i++ {
			n, size := binary.Uvarint(block)
			if block = block[size:]; !yield(i, int64(n)) {
				return
			}
		}
	}
}
