package slot

// Prefix finds the slots of keys that follow one Steerable text, without joining the two.
type Prefix struct {
	crc uint16
	// isTagged is set if the text has a hash tag, which then decides alone.
	isTagged bool
}

// NewPrefix prepares a text.
func NewPrefix(text string) Prefix {
	if tag := hashTag(text); tag != "" {
		return Prefix{checksum(0, tag), true}
	}
	return Prefix{crc: checksum(0, text)}
}

// Of returns the slot of the text followed by key.
func (p Prefix) Of(key string) int {
	if p.isTagged {
		return int(p.crc) % Count
	}
	if tag := hashTag(key); tag != "" {
		return int(checksum(0, tag)) % Count
	}
	return int(checksum(p.crc, key)) % Count
}
