// The part of flechette that frames IPC messages. Its public Table cannot count the rows of a batch
// without columns. Declared here, the types also work where flechette is not installed.

declare module "@uwdata/flechette/src/decode/decode-ipc.js" {
  export interface ArrowType {
    typeId: number;
    bitWidth?: number;
    signed?: boolean;
    precision?: number;
    scale?: number;
    unit?: number;
    timezone?: string | null;
    keysSorted?: boolean;
    children?: ArrowField[];
  }
  export interface ArrowField { name: string; nullable: boolean; type: ArrowType }
  export interface FieldNode { length: number; nullCount: number }
  export interface Region { offset: number; length: number }

  export function decodeIPCStream(bytes: Uint8Array): {
    schema: { fields: ArrowField[] };
    records: { length: number; nodes: FieldNode[]; regions: Region[]; body?: Uint8Array }[];
  };
}

declare module "@uwdata/flechette/src/encode/encode-ipc.js" {
  import type { ArrowField, FieldNode, Region } from "@uwdata/flechette/src/decode/decode-ipc.js";

  export function encodeIPC(stream: {
    schema: { fields: ArrowField[] };
    records: { nodes: ArrayLike<FieldNode>; regions: Region[]; buffers: Uint8Array[]; byteLength: number }[];
  }): { finish(): Uint8Array };
}
