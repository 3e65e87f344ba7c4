#!/bin/bash
# Prints the licences of Go and of every library linked into the packages named.
# It fails if a library has none.
set -euo pipefail
shopt -s nullglob nocaseglob
export LC_ALL=C
go=${GO:-go}

print_licences() { # TITLE, DIRECTORY
	local file status=1
	for file in "$2"/{licen[cs]e,copying,notice,patents}*; do
		[[ -f $file && $file != *.go ]] || continue
		printf '\n\n======== %s: %s\n\n' "$1" "${file##*/}"
		cat "$file" || exit
		status=0
	done
	return $status
}

echo "SproutTunnel contains the following software, under these licences."
# Debian keeps Go's licence outside GOROOT.
root=$("$go" env GOROOT)
print_licences "Go $("$go" env GOVERSION)" "$root" || cat /usr/share/doc/golang-"${root##*-}"-src/copyright

# A library may keep code that it took from elsewhere, with its licence, in a subdirectory.
"$go" list -buildvcs=false -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}} {{$.ImportPath}} {{.Dir}}{{end}}{{end}}' "$@" |
	while read -r module version package dir; do
		for (( ; ; )); do
			echo "$module $version $package $dir"
			[[ $package != "$module" ]] || break
			package=${package%/*}
		done
	done | sort -u |
	while read -r module version package dir; do
		if ! print_licences "$package $version" "$dir${package#"$module"}" && [[ $package == "$module" ]]; then
			echo "$module has no licence file in $dir" >&2
			exit 1
		fi
	done
