;; Returns its batch, and rejects the second row of a batch whose `id` column holds 1 and then 2.
;; It uses every function of the contract.
(module
  (import "alluvium:plugin/host@1.0.0" "log" (func $log (param i32 i32 i32)))
  (import "alluvium:plugin/host@1.0.0" "read-file" (func $read-file (param i32 i32 i32)))
  (memory (export "memory") 1)
  (data (i32.const 256) "echoing" "1" "second")
  ;; info: the name at 256, the version at 263, no columns.
  (data (i32.const 32) "\00\01\00\00\04\00\00\00\07\01\00\00\01\00\00\00")
  ;; rejection: row 1, the reason at 264.
  (data (i32.const 128) "\01\00\00\00\08\01\00\00\06\00\00\00")

  (func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32)
    (i32.shl (memory.grow (i32.add (i32.shr_u (local.get 3) (i32.const 16)) (i32.const 1))) (i32.const 16)))

  (func (export "alluvium:plugin/transform@1.0.0#describe") (result i32) (i32.const 32))

  (func (export "alluvium:plugin/transform@1.0.0#configure") (param i32 i32) (result i32)
    (call $read-file (i32.const 256) (i32.const 4) (i32.const 192))
    (i32.const 0))

  (func (export "alluvium:plugin/transform@1.0.0#apply") (param $batch i32) (param $size i32) (result i32)
    (local $at i32)
    (call $log (i32.const 2) (i32.const 256) (i32.const 7))
    ;; output: ok, the batch, same-rows, the rejections at 128.
    (i32.store (i32.const 68) (local.get $batch))
    (i32.store (i32.const 72) (local.get $size))
    (i32.store (i32.const 88) (i32.const 128))
    (i32.store (i32.const 92) (i32.const 0))
    (local.set $at (local.get $batch))
    (loop $search
      (if (i32.and (i64.eq (i64.load (local.get $at)) (i64.const 1))
                   (i64.eq (i64.load offset=8 (local.get $at)) (i64.const 2)))
        (then (i32.store (i32.const 92) (i32.const 1))))
      (local.set $at (i32.add (local.get $at) (i32.const 8)))
      (br_if $search (i32.lt_u (local.get $at) (i32.add (local.get $batch) (local.get $size)))))
    (i32.const 64)))
