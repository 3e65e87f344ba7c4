package service

import (
	"fmt"
	"os"

	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"
	"golang.org/x/sys/unix"
)

// newLogger writes one line for each entry. The journal adds its own time, and
// takes the level from a prefix (sd-daemon(3)).
func newLogger(out *os.File, level zap.AtomicLevel) *zap.Logger {
	format := zapcore.EncoderConfig{
		TimeKey:          "time",
		LevelKey:         "level",
		MessageKey:       "message",
		EncodeTime:       zapcore.TimeEncoderOfLayout("2006-01-02 15:04:05.000"),
		EncodeLevel:      zapcore.LowercaseLevelEncoder,
		EncodeDuration:   zapcore.StringDurationEncoder,
		ConsoleSeparator: " ",
	}
	if isJournal(out) {
		format.TimeKey, format.EncodeLevel = "", encodeJournalLevel
	}
	return zap.New(zapcore.NewCore(zapcore.NewConsoleEncoder(format), zapcore.Lock(out), level))
}

// isJournal compares the stream itself, since a terminal can inherit the variable.
func isJournal(out *os.File) bool {
	var stat unix.Stat_t
	return unix.Fstat(int(out.Fd()), &stat) == nil && os.Getenv("JOURNAL_STREAM") == fmt.Sprintf("%d:%d", stat.Dev, stat.Ino)
}

func encodeJournalLevel(level zapcore.Level, out zapcore.PrimitiveArrayEncoder) {
	priority := map[zapcore.Level]string{zap.DebugLevel: "<7>", zap.InfoLevel: "<6>", zap.WarnLevel: "<4>"}[level]
	if priority == "" {
		priority = "<3>"
	}
	out.AppendString(priority + level.String())
}
