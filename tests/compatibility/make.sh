#!/usr/bin/env bash
# Writes a project in today's formats into the new folder $2, with the binary in cargo's folder $1.
set -euo pipefail

PATH="$1/debug:$PATH"
export ALLUVIUM_REGISTRY=registry.db USER=operator
mkdir "$2" "$2/in" "$2/changes"
cd "$2"

cat >alluvium.yaml <<EOF
datasets:
  t:
    source: { files: in }
    table: { path: lake/t }
  users:
    source: { files: changes }
    table:
      path: lake/users
      mode: upsert
      keys: id
      order_by: at
      delete_when: name = 'gone'
      remember_deletes: 100years
      changelog: lake/users_log
      properties: { delta.checkpointInterval: 1 }
EOF
alluvium plugin push "$1/tmp/echo.wasm" echo@1
alluvium apply
sed -i '/files: in/a\    plugins: [{ use: echo@1 }]' alluvium.yaml
alluvium apply
rm alluvium.yaml
alluvium dataset pause users

printf 'id,amount,note\n1,10,kept\n2,20,second\n' >in/a.csv
printf 'id,name,at\n1,ann,1\n2,bo,1\n' >changes/0.csv
alluvium run
printf 'id,name,at\n2,gone,3\n' >changes/a.csv
alluvium run
alluvium schema drop-column t note
printf 'id,amount,note\n3,2.5,dropped\n' >in/b.csv
alluvium run t || [ $? = 3 ]
